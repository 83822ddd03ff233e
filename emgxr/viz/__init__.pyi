# Written by `python -m tests.stubs`, from each function's @operation.
from .coherence import plot_coherence as plot_coherence
from .coherence import plot_spectrogram as plot_spectrogram
from .conditions import plot_epochs as plot_epochs
from .maps import plot_cube as plot_cube
from .maps import plot_grid as plot_grid
from .motor_units import plot_discharges as plot_discharges
from .motor_units import plot_potentials as plot_potentials
from .motor_units import plot_rates as plot_rates
from .recruitment_plot import plot_recruitment as plot_recruitment
from .report import write_report as write_report
from .spectra import plot_spectra as plot_spectra
from .synergy_plot import plot_synergies as plot_synergies
from .traces import plot_traces as plot_traces
from .viewer.server import serve as serve

__all__: list[str]
