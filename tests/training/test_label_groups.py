"""What cross-validation holds out together."""

import numpy as np
from rasterio.transform import Affine
from scipy import ndimage

from rsdeploy.labels import LabelRaster
from rsdeploy.training.label_groups import FOLDS, NEVER_HELD_OUT, Groups
from rsdeploy_runtime.io import RasterSource
from tests.simulated import TRANSFORM, write_raster


def group(folder, *scenes, share=1.0):
    """Each scene is its labels and its first column. Gives (site, row, column), classes, groups."""
    random, rasters, places, numbers = np.random.default_rng(0), [], [], []
    for site, (labels, left) in enumerate(scenes):
        transform = TRANSFORM * Affine.translation(left, 0)
        path = write_raster(folder / f"{site}.tif", labels, transform=transform)
        rasters.append(LabelRaster(RasterSource(path)))
        is_kept = (labels > 0) & (random.random(labels.shape) < share)
        places.append(np.insert(np.argwhere(is_kept), 0, site, axis=1))
        numbers.append(labels[is_kept])
    places, classes = np.vstack(places), np.unique(np.hstack(numbers), return_inverse=True)[1]
    return places, classes, Groups.of(rasters, places, classes, random)


def plots():
    labels = np.zeros((64, 64), np.uint8)
    for row, column in np.ndindex(8, 8):
        labels[8 * row : 8 * row + 5, 8 * column : 8 * column + 5] = 1 + row % 2
    return labels


def test_a_plot_stays_whole_even_if_few_of_its_pixels_are_sampled(tmp_path):
    places, classes, groups = group(tmp_path, (plots(), 0), share=0.3)
    own = ndimage.label(plots())[0][tuple(places[:, 1:].T)]
    assert len(set(zip(own, groups.folds, groups.groups, strict=True))) == 64
    assert groups.counts(classes).tolist() == [32, 32]
    assert len(set(zip(classes, groups.folds, strict=True))) == 2 * FOLDS


def test_ground_that_two_scenes_show_is_one_group(tmp_path):
    places, classes, groups = group(tmp_path, (plots()[:, :43], 0), (plots()[:, 18:], 18))
    own = ndimage.label(plots())[0][places[:, 1], places[:, 2] + 18 * places[:, 0]]
    assert len(set(zip(own, groups.folds, strict=True))) == 64
    assert groups.counts(classes).tolist() == [32, 32]


def test_a_class_of_one_area_is_cut_across_and_a_single_pixel_is_kept(tmp_path):
    labels = np.zeros((20, 100), np.uint8)
    labels[:4], labels[10, 10] = 1, 2
    places, classes, groups = group(tmp_path, (labels, 0))
    assert groups.folds[classes == 1].tolist() == [NEVER_HELD_OUT]
    spans = [np.ptp(places[groups.folds == fold, 2]) for fold in range(FOLDS)]
    assert max(spans) <= 100 / FOLDS
