from postcard_core import TrialPlan as TrialPlan
