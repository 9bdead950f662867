from postcard_core import plan_trial as plan_trial
