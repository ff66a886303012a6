"""Perfect foresight: the equations of all periods, solved at once."""
