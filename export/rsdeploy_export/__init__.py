"""Binary layers, and the way from a staged PyTorch model to a bundle.

Nothing here is public yet: use `rsdeploy.export`.
"""
