"""The methods. They evaluate nothing and hold no loop over trials."""
