"""Interval methods: each turns an estimate and a quantity into limits."""
