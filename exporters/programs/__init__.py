"""Programs in the PRISM language, read as PRISM's explicit engine reads them."""
