from postcard_core import Analysis as Analysis
