"""The sampling agents: one host loop, with a sampler each."""

from mppi_gym.agents.mppi import MppiSampler
from mppi_gym.agents.paper import PaperSampler
from mppi_gym.agents.sampling_agent import SamplingAgent


class Mppi(SamplingAgent):
    name, sampler_class, settings_class = "mppi", MppiSampler, MppiSampler.settings_class


class PaperMppi(SamplingAgent):
    name, sampler_class, settings_class = "mppi-paper", PaperSampler, PaperSampler.settings_class
