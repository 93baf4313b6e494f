"""From any transition kernel to an interval MDP. Nothing here knows a method."""
