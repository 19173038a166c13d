"""What the two AdaBatch recipes share: models, data, presets and the training loop."""
