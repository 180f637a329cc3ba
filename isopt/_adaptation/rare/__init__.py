"""Fitting a proposal to a rare event: a chart, then design points, then rising levels."""
