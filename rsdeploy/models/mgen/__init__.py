"""MGEN: attention graph convolutions on superpixels of several scales."""
