from postcard_core import Test as Test
from postcard_core import plot_forest as plot_forest
