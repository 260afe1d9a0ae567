"""Whether our model of a circuit does what OpenDSS does with it."""
