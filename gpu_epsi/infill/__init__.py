"""What was not recorded: missing shots, the near offsets, and traces between coarse groups."""
