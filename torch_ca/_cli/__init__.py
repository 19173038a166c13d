"""The torch-ca command."""
