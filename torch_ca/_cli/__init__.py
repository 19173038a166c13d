"""The torch-ca command, and the plumbing that the recipes share with it."""
