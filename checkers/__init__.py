"""Private to imdpbridge: PCTL, and the bundled solver, Storm and PRISM behind it."""
