"""The methods that solve linear systems with the Jacobian."""
