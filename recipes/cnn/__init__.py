"""What the two CNN recipes share. The loop is in `training`, and the optimizer and schedule are in `presets`."""
