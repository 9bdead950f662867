"""What a prognostic score earns: in its history, in new controls and in a trial."""

from postcard_scores.assess import assess as assess_model
from postcard_scores.assessment import Assessment
from postcard_scores.diagnostics import Diagnostics, diagnose
from postcard_scores.gain import gain_blocks, gain_rows, score_gain, without_scores
from postcard_scores.importance import importance as importance_of
from postcard_scores.review import review_score
from postcard_scores.several import SeveralScores

__all__ = [
    "Assessment",
    "Diagnostics",
    "SeveralScores",
    "assess_model",
    "diagnose",
    "gain_blocks",
    "gain_rows",
    "importance_of",
    "review_score",
    "score_gain",
    "without_scores",
]
