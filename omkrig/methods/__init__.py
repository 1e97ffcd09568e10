"""The optimisation methods: data in, proposed runs out."""
