"""``method="lmi"``: one Lyapunov matrix for all the plants."""
