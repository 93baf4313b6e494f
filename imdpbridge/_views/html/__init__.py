"""Reports: pages that work offline, with maps that are drawn in the browser."""
