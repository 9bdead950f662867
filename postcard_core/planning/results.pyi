from postcard_core import Power as Power
from postcard_core import SampleSize as SampleSize
