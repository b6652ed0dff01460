"""Many runs, and what they say about a diagnoser."""
