"""What every layer shares: errors, windows, arrays, sensors, and the contract of a reader.

It knows no file format and no model.
"""

from rsdeploy_runtime.core._native import (
    OPERATIONS,
    BallotFormat,
    Camera,
    CameraStream,
    Element,
    EngineModel,
    Intake,
    Kernels,
    RowReader,
    SampleBlock,
    StagePlan,
    TileEngine,
    cast_ballot,
    count_votes,
    decode_lzw,
    digest_cell,
    read_runs,
    undo_predictor,
)
from rsdeploy_runtime.core._native import variants as kernel_variants
from rsdeploy_runtime.core.arguments import (
    check_confidence,
    check_counts,
    checks_arguments,
    parse_size,
)
from rsdeploy_runtime.core.arrays import LANES, Array, Buffer, aligned_empty, as_array, padded
from rsdeploy_runtime.core.band_matching import match_bands, only_order_tells
from rsdeploy_runtime.core.band_names import loose_name
from rsdeploy_runtime.core.band_words import band_number, common_name, telling_names
from rsdeploy_runtime.core.cf_names import (
    AXIS_WORDS,
    WAVELENGTH_KEYS,
    WAVELENGTH_NAMES,
    WAVELENGTH_UNITS,
)
from rsdeploy_runtime.core.classes import (
    CLASS_TAG,
    LARGEST_CLASS,
    LandClass,
    class_numbers,
    default_color,
)
from rsdeploy_runtime.core.colour_channels import channel_names
from rsdeploy_runtime.core.errors import (
    BudgetError,
    BundleError,
    InputError,
    MissingExtraError,
    OutputError,
    RsdeployError,
    RsdeployWarning,
    UnavailableError,
    UnreadableError,
    import_extra,
    install_command,
    noted_warnings,
    noting_warnings,
    one_line,
    warn,
)
from rsdeploy_runtime.core.fill.finding import without_blanks, without_fill
from rsdeploy_runtime.core.grid import Grid
from rsdeploy_runtime.core.hashing import checksum, file_checksum
from rsdeploy_runtime.core.in_memory.dask_reads import KeptPieces, piece_of
from rsdeploy_runtime.core.in_memory.data_arrays import LabelledArray, variables_of
from rsdeploy_runtime.core.in_memory.dimensions import (
    counts_pixels,
    current_transform,
    find_dimensions,
    is_from_gdal,
    mapping_attributes,
)
from rsdeploy_runtime.core.in_memory.naming import (
    InMemory,
    Input,
    Inputs,
    in_memory_among,
    is_xarray,
)
from rsdeploy_runtime.core.in_memory.scenes import Screening, open_arrays
from rsdeploy_runtime.core.in_memory.sources import Cube, CubeSource
from rsdeploy_runtime.core.judging import (
    empty_band,
    empty_map_error,
    in_trained_units,
    with_verdicts,
)
from rsdeploy_runtime.core.kernels import chosen_variant, load_kernels
from rsdeploy_runtime.core.notebook_html import array_html, map_html, preview_step, text_html
from rsdeploy_runtime.core.outputs import (
    check_target,
    file_identities,
    new_files,
    new_folder,
    require_distinct,
    unchanged,
)
from rsdeploy_runtime.core.paths import PathLike, Paths, path_list, relative_path
from rsdeploy_runtime.core.process import (
    peak_resident_bytes,
    release_freed_memory,
    resident_bytes,
    start_time,
    usable_cores,
)
from rsdeploy_runtime.core.progress import Progress, no_progress
from rsdeploy_runtime.core.samples import KERNEL_TYPES, MixedSamples, Samples, StoredRows
from rsdeploy_runtime.core.satellites import with_satellite
from rsdeploy_runtime.core.scene import Scene
from rsdeploy_runtime.core.sensor_arguments import (
    SENSOR_NAME,
    SensorInput,
    SensorInputs,
    all_paths,
    as_sensor_argument,
    in_order,
    no_sensor_error,
    require_sensors,
    sensor_inputs,
)
from rsdeploy_runtime.core.sensors import (
    BACKSCATTER,
    HEIGHTS,
    KNOWN_SENSORS,
    OTHER,
    SENSOR_KINDS,
    SPECTRA,
    Sensor,
    joined_sensor,
    nanometres,
    plain_unit,
    with_good_bands,
    with_wavelengths,
)
from rsdeploy_runtime.core.shell import spell_command
from rsdeploy_runtime.core.sources import Source, SourceWrapper, empty_cube, read_shape
from rsdeploy_runtime.core.spelling import (
    is_on_command_line,
    on_command_line,
    spell_option,
    spell_sensor,
)
from rsdeploy_runtime.core.text import decode_text
from rsdeploy_runtime.core.tiles import NO_CONFIDENCE, UNFAMILIAR_BELOW, PixelCounts, Tile
from rsdeploy_runtime.core.values.checks import LEAST_PIXELS, brightness_level, judge_values
from rsdeploy_runtime.core.values.judge import OTHER_UNITS, Verdict
from rsdeploy_runtime.core.values.probing import PixelSample, sample_pixels
from rsdeploy_runtime.core.values.profile import ValueProfile
from rsdeploy_runtime.core.values.stated import (
    UNSTATED,
    BySensor,
    Scaling,
    Scalings,
    stated_scalings,
)
from rsdeploy_runtime.core.windows import (
    NO_SEAMS,
    Seams,
    Shape,
    Window,
    along_diagonal,
    mirror_outside,
    random_cells,
    round_up,
    spans,
)
from rsdeploy_runtime.core.working_ahead import map_ahead
from rsdeploy_runtime.core.workspaces import is_draft
