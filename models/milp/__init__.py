"""The Pyomo MILP. It shares no evaluation code with the simulator, so that each can check the other."""
