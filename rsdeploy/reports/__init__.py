"""Results as people read them: tables and pictures."""

from rsdeploy.reports.comparison import write_csv, write_markdown, write_plot
from rsdeploy.reports.files import Report, is_report_of, new_report
from rsdeploy.reports.terminal import (
    print_adaptation,
    print_bench,
    print_comparison,
    print_compilation,
    print_demo,
    print_export,
    print_map,
    print_points,
    print_polygons,
    print_prediction,
    print_propagation,
    print_scores,
    print_training,
)
from rsdeploy.reports.terminal_inspect import print_description
