"""The rounds of an assignment, the solves within them, and the derivative of their result."""
