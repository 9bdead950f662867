from postcard_scores import Diagnostics as Diagnostics
