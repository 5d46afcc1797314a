"""McKendrick models with birth pulses, of which a Leslie model is the snapshot."""
