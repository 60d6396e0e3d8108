"""Simulate: true parameters and the data that they give, whatever will be done with them.

truth ──simulation──▶ data ──inference──▶ posteriors ──scoring──▶ losses
"""
