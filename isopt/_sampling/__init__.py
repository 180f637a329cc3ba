"""Drawing from proposals: Sobol points, the streaming loop and chains."""
