"""From a folder to a Dataset: discovery, labels, BIDS, channels, rates and participants."""
