import { expect } from 'chai';
import { Command } from 'commander';
import { inUsualForm } from '../../bin/arguments.ts';
import { keepForOption, sizeInBytes, ttlOption } from '../../bin/shell/database-options.ts';
import { adminCommand, duration, nodeUrl, ringCommand, seedUrls } from '../../bin/shell/options.ts';

describe('the words of a command line', () => {
  const program = new Command('ringfort').version('1');
  for (const name of ['put <key>', 'get <key>', 'delete <key>', 'list']) ringCommand(program, name);
  ringCommand(program.command('file'), 'list').option('--version <n>');
  program.command('grant').option('--prefix <p>');
  program.command('watch').option('--prefix');

  it('may have flags before the command, and the verbs of other stores', () => {
    const forms = {
      '--ring F get k': 'get --ring F k',
      '--json --ring=F --timeout 1s del k': 'delete --json --ring=F --timeout 1s k',
      '--ring get set -- del -x': 'put --ring get -- del -x',
      '--ring F file --json ls': 'file list --ring F --json',
      'put set --json': 'put set --json',
      '--version': '--version',
      '--prefix watch k': 'watch --prefix k',
      '--prefix watch grant F': 'grant --prefix watch F',
      '--ring F gte k': 'gte k',
    };
    for (const [typed, usual] of Object.entries(forms)) {
      expect(inUsualForm(program, typed.split(' ')).join(' ')).to.equal(usual);
    }
    expect(() => inUsualForm(program, ['backup']))
      .to.throw('unknown command')
      .with.property('nextStep', 'Did you mean export?');
  });

  it('may give a time in parts, in any case and with spaces, but not without a unit', () => {
    const times = { '1m30s': 90_000, '1H': 3_600_000, '10 s': 10_000, '1 min 5 seconds': 65_000, '.5s': 500 };
    for (const [text, ms] of Object.entries(times)) expect(duration(text), text).to.equal(ms);
    for (const text of ['', '5', '1m30', '-1s', '0s', '1y', '25d', '1,5s', '1e3ms', 's', '1.2.3s']) {
      expect(() => duration(text), text).to.throw('with its unit');
    }
  });

  it("may give a database's times beyond that range, and a size in either kind of unit", () => {
    const [keepFor, ttl] = [keepForOption(), ttlOption('')].map((option) => (text) => option.parseArg!(text, 0));
    expect([keepFor('0'), keepFor('0s'), ttl('90d')]).to.deep.equal([0, 0, 90 * 86_400_000]);
    for (const refused of [() => keepFor(''), () => ttl('999ms'), () => ttl('30')])
      expect(refused).to.throw('its unit');
    expect(['1000', '1.5 kb', '2GiB'].map(sizeInBytes)).to.deep.equal([1000, 1500, 2 ** 31]);
    for (const text of ['', '2G', '1.5', '-1', '1,5MB', '256TiB'])
      expect(() => sizeInBytes(text), text).to.throw('size');
  });

  it("may leave the scheme out of a seed, and are pointed to it for a node's own address", () => {
    expect(seedUrls('127.0.0.1:7400,[::1]:7401, https://a.example', ['ws://b/x,y'])).to.deep.equal([
      'ws://b/x,y',
      'ws://127.0.0.1:7400',
      'ws://[::1]:7401',
      'wss://a.example',
    ]);
    expect(seedUrls('ws://b/x,y')).to.deep.equal(['ws://b/x,y']);
    expect(() => nodeUrl('127.0.0.1:7400')).to.throw('Did you mean ws://127.0.0.1:7400?');
  });

  it('leave the timeout to the library unless they give one, or the command has its own', () => {
    const timeoutOf = (command: Command, ...args: string[]) => command.parse(args, { from: 'user' }).opts().timeout;
    expect(timeoutOf(ringCommand(new Command(), 'a'))).to.equal(undefined);
    expect(ringCommand(new Command(), 'a').helpInformation()).to.include('(default: 10s)');
    expect(timeoutOf(ringCommand(new Command(), 'a'), '--timeout', '10s')).to.equal(10_000);
    expect(timeoutOf(adminCommand(new Command(), 'a', '3s'), '--admin', 'F')).to.equal(3000);
  });
});
