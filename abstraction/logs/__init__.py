"""A log's rows as transitions, and the tests of what a run assumes of them."""
