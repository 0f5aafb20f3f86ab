"""The samplers that users name. Each is a few settings, and hands over a `Recipe`."""
