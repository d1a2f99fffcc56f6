"""What is asked of a network: the settings, the candidates and the budget."""
