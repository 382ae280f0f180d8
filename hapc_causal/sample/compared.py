"""Naming the things that estimates compare."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

from hapc_causal._facts import Fact, named, say


class Compared(ABC):
    """Arms, or what stands in their place, such as strategies or doses. The reference is first."""

    treatment_name: Hashable
    arm_levels: tuple[Any, ...]

    @property
    def arms(self) -> range:
        return range(len(self.arm_levels))

    @abstractmethod
    def level(self, arm: int) -> Fact: ...

    def describe_arm(self, arm: int) -> Fact:
        return say("{} = {}", named(self.treatment_name), self.level(arm))

    def versus(self, arm: int, reference: int) -> Fact:
        return say("{} vs {}", self.describe_arm(arm), self.level(reference))
