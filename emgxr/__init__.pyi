# Written by `python -m tests.stubs`, from each function's @operation.
from . import viz as viz
from .errors import EmgError as EmgError
from .errors import EmgWarning as EmgWarning
from .events.reading import read_events as read_events
from .experiment.bursts import find_bursts as find_bursts
from .experiment.coactivation import cocontraction as cocontraction
from .experiment.cycles import time_normalize as time_normalize
from .experiment.epochs import epoch as epoch
from .experiment.evoked_responses import evoked as evoked
from .experiment.muscle_synergies import synergies as synergies
from .experiment.recruitment_curves import recruitment as recruitment
from .experiment.scaling import baseline as baseline
from .experiment.scaling import normalize as normalize
from .features.cube import extract_features as extract_features
from .features.mains import detect_mains as detect_mains
from .features.muscle_fatigue import fatigue as fatigue
from .features.outliers import spectral_outliers as spectral_outliers
from .features.quality import check_quality as check_quality
from .features.spectrum import psd as psd
from .record.methods import describe as describe
from .simulation import simulate as simulate
from .steps.cleaning import clean as clean
from .steps.envelope import rectify as rectify
from .steps.envelope import smooth as smooth
from .steps.filters import bandpass as bandpass
from .steps.filters import highpass as highpass
from .steps.filters import lowpass as lowpass
from .steps.filters import notch as notch
from .steps.heartbeats import find_heartbeats as find_heartbeats
from .steps.heartbeats import remove_ecg as remove_ecg
from .steps.repair import fill_gaps as fill_gaps
from .steps.repair import screen as screen
from .steps.resampling import resample as resample
from .steps.whitening import center as center
from .steps.whitening import extend as extend
from .steps.whitening import whiten as whiten
from .storage.recipe_files import apply_recipe as apply_recipe
from .storage.save_load import load as load
from .storage.save_load import save as save
from .study.arrays import from_array as from_array
from .study.opening import open_study as open_study
from .viz.viewer import view as view

__all__: list[str]
__version__: str
