import pytest_twisted
from twisted.internet import reactor

from tests.sandbox.agent import Agent
from twisted_sipua.sandbox import Sandbox


@pytest_twisted.async_yield_fixture()
async def sandbox():
    async with Sandbox(reactor) as running:
        yield running


@pytest_twisted.async_yield_fixture()
async def make_agent():
    agents = []

    def make(**account):
        agents.append(Agent(**account))
        return agents[-1]

    yield make
    for agent in agents:
        await agent.stack.close()


@pytest_twisted.async_fixture()
async def join(make_agent):
    """Makes an agent that is registered in a domain."""

    async def registered(domain, user, **options):
        agent = make_agent(**domain.account(user, **options))
        assert (await agent.register()).status == 200
        return agent

    return registered
