"""Files of results: samples as rows, saved fits and studies, and reports."""
