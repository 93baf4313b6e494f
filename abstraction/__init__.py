"""Private to imdpbridge: samples or dynamics -> Lipschitz constant -> grid -> interval MDP."""
