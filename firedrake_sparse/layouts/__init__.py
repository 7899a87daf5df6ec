"""The search for a layout: where catalogue shapes go, or what outlines zones have.

It runs on one rank, on a mesh into which nothing is cut. Its result is a `Design`, whose shapes
are then cut in and solved for as given actuators.
"""
