from postcard_core import power_gs as power_gs
from postcard_core import power_nc as power_nc
from postcard_core import samplesize_gs as samplesize_gs
from postcard_core import samplesize_nc as samplesize_nc
from postcard_core import variance_ancova as variance_ancova
