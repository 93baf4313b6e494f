"""Private to imdpbridge: PCTL, and the bundled solver, Storm and PRISM behind it."""

from abstraction.runtime.moved import keep_old_modules

keep_old_modules({"checkers.formula": ["checkers.logic.formula"]})
