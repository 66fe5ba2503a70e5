"""The certified reduction. It sees source and detector fields and weights, nothing else."""
