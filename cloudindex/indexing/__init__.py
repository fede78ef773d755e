"""From files or arrays to committed segments: plan, write, commit, merge and summarise."""
