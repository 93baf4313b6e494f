"""The ways to build an interval MDP. `table.py` names them."""
