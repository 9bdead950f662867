from postcard_core import FittedTrial as FittedTrial
