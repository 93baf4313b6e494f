"""The interval MDP, with its guarantee, its rewards and its strategies."""
