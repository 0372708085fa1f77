"""Results as people read them: tables and pictures."""

from rsdeploy.reports.comparison import write_csv, write_markdown, write_plot
from rsdeploy.reports.files import Report, is_report_of, new_report
from rsdeploy.reports.notebook import showing_maps
from rsdeploy.reports.terminal import print_result
