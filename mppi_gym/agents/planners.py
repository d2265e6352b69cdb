"""The sampling agents: one host loop, with a sampler each."""

from mppi_gym.agents.cem import CemSampler, CemSettings
from mppi_gym.agents.mppi import MppiSampler, MppiSettings
from mppi_gym.agents.paper import PaperSampler
from mppi_gym.agents.paper_settings import PaperSettings
from mppi_gym.agents.predictive import PredictiveSampler, PredictiveSettings
from mppi_gym.agents.sampling_agent import SamplingAgent


class Mppi(SamplingAgent):
    name, sampler_class, settings_class = "mppi", MppiSampler, MppiSettings


class PaperMppi(SamplingAgent):
    name, sampler_class, settings_class = "mppi-paper", PaperSampler, PaperSettings


class Cem(SamplingAgent):
    name, sampler_class, settings_class = "cem", CemSampler, CemSettings


class PredictiveSampling(SamplingAgent):
    name = "predictive-sampling"
    sampler_class, settings_class = PredictiveSampler, PredictiveSettings
