"""Layers that know their reach, their deployed form and their native kernel."""

from rsdeploy_export.layers.anchors import AnchorGraph
from rsdeploy_export.layers.base import Chain, Layer, crop, join, parts
from rsdeploy_export.layers.binary import PRECISIONS, ConvBlock, Precision
from rsdeploy_export.layers.combining import Product, ProductOfSensors, Sliding, Sum
from rsdeploy_export.layers.familiarity import UNSEEN_RADII, Familiarity
from rsdeploy_export.layers.filters import FourierHog, Pool, Smooth
from rsdeploy_export.layers.folded import FloatConv, MaxPool
from rsdeploy_export.layers.integer import IntegerConv, RoundedConv, in_steps
from rsdeploy_export.layers.nodes import GraphAttention, node_mean, node_spread
from rsdeploy_export.layers.projection import Projection
from rsdeploy_export.layers.salient import SalientGraph
from rsdeploy_export.layers.scales import Coarsen, Interpolate, Repeat
from rsdeploy_export.layers.sensor_sets import BySensorSet
