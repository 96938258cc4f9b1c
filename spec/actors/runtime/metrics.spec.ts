import { readFile } from 'node:fs/promises';
import { expect } from 'chai';
import { serveMetrics } from '../../../actors/runtime/metrics.ts';
import { TestRing } from '../../cluster/harness.ts';
import { Ports } from '../../cluster/ports.ts';
import { until } from '../../support/until.ts';

/** Each series with its value. */
async function scrape(port: number): Promise<Record<string, number>> {
  const lines = (await (await fetch(`http://127.0.0.1:${port}/metrics`)).text()).split('\n');
  const samples = lines.filter((line) => line !== '' && !line.startsWith('#'));
  return Object.fromEntries(samples.map((line) => [line.replace(/ \S+$/, ''), Number(line.split(' ').at(-1))]));
}

describe('the metrics', () => {
  const ports = new Ports();
  const served: { close(): Promise<void> }[] = [];

  async function serve() {
    const port = await ports.take();
    const metrics = await serveMetrics({ host: '127.0.0.1', port });
    served.push(metrics);
    return { ...metrics, port, url: `http://127.0.0.1:${port}` };
  }

  afterEach(() => Promise.all(served.splice(0).map((metrics) => metrics.close())));
  after(() => ports.release());

  it('end in _total if they are counters, and only then, as promtool demands', async () => {
    const text = await (await fetch(`${(await serve()).url}/metrics`)).text();
    const types = [...text.matchAll(/^# TYPE (\S+) (\S+)$/gm)];
    expect(types.map(([, name]) => name)).to.include('nodejs_active_handles');
    for (const [, name, type] of types) expect(name!.endsWith('_total'), name).to.equal(type === 'counter');
  });

  it('add up counts, however often they are scraped', async () => {
    const { meter, port } = await serve();
    meter.count('operations', 'update', 5);
    meter.count('decisions');
    meter.count('rejected_frames', 'too_large');
    await scrape(port);
    meter.count('operations', 'update');
    for (const seen of await Promise.all([scrape(port), scrape(port)])) {
      expect(seen).to.include({
        'ringfort_operations_total{kind="update"}': 6,
        'ringfort_operations_total{kind="read"}': 0,
        'ringfort_rejected_frames_total{reason="too_large"}': 1,
        ringfort_decisions_total: 1,
        ringfort_round_changes_total: 0,
      });
    }
  });

  it('give durations in seconds, and gauges from their latest reader', async () => {
    const { meter, port } = await serve();
    meter.time('operation', 3, 'read');
    meter.time('sync', 250);
    meter.gauge('epoch', () => 1);
    meter.gauge('epoch', () => 7);
    expect(await scrape(port)).to.include({
      'ringfort_operation_duration_seconds_bucket{le="0.002",kind="read"}': 0,
      'ringfort_operation_duration_seconds_bucket{le="0.004",kind="read"}': 1,
      ringfort_sync_duration_seconds_sum: 0.25,
      ringfort_epoch: 7,
    });
  });

  it('have a series for each database, for as long as it is there', async () => {
    const { meter, port } = await serve();
    const keys = new Map([['a"} 1\\', 2]]);
    const series = async () => Object.entries(await scrape(port)).filter(([name]) => name.includes('_database_'));
    meter.gauge('database_keys', () => keys);
    expect(await series()).to.deep.equal([['ringfort_database_keys{database="a\\"} 1\\\\"}', 2]]);
    keys.clear();
    expect(await series()).to.deep.equal([]);
  });

  it('are all in the manual', async () => {
    const text = await (await fetch(`${(await serve()).url}/metrics`)).text();
    const manual = await readFile(new URL('../../../docs/monitoring.md', import.meta.url), 'utf8');
    expect([...new Set(manual.match(/(?<=^\| `)ringfort_\w+/gm))]).to.have.members(
      text.match(/(?<=^# HELP )ringfort_\w+/gm)!,
    );
  });

  it('keep two nodes of one process apart', async () => {
    const [one, other] = [await serve(), await serve()];
    one.meter.count('decisions');
    expect(await scrape(other.port))
      .to.include({ ringfort_decisions_total: 0 })
      .and.include.keys('process_cpu_seconds_total');
  });

  it('outlast a gauge that throws, and serve nothing else', async () => {
    const { meter, url } = await serve();
    meter.gauge('links', () => expect.fail('the transport is restarting'));
    expect(await fetch(`${url}/metrics`)).to.have.property('status', 500);
    meter.gauge('links', () => 3);
    expect(await fetch(`${url}/metrics`)).to.have.property('status', 200);
    expect(await fetch(`${url}/`)).to.have.property('status', 404);
  });

  it('say in one line that their port is taken', async () => {
    const { port } = await serve();
    expect(await serveMetrics({ host: '127.0.0.1', port }).catch((error) => error)).to.include({
      code: 'INVALID_ARGUMENT',
      message: `Cannot serve the metrics on 127.0.0.1:${port}: the port is in use. Choose another with --metrics.`,
    });
  });

  it('follow the work and the recovery of a real node', async () => {
    const port = await ports.take();
    const ring = await TestRing.create({
      launch: (at) => ({ args: at === 0 ? ['--metrics', `127.0.0.1:${port}`] : [] }),
    });
    const rise = (...series: string[]) =>
      until('the series have risen', async () => {
        const seen = await scrape(port);
        expect(series.filter((name) => !(seen[`ringfort_${name}`] > 0)).join(' ')).to.equal('');
        return true;
      });
    await ring.start();
    // With one seat gone, nothing is answered without the node that is measured.
    await ring.nodes[3].kill();
    await ring.client.put('colour', 'green');
    await ring.client.get('colour');
    await rise(
      'operations_total{kind="update"}',
      'operations_total{kind="read"}',
      'operation_duration_seconds_count{kind="update"}',
      'operation_duration_seconds_count{kind="read"}',
      'sync_duration_seconds_count',
      'decisions_total',
      'messages_sent_total',
      'signatures_made_total',
      'signatures_checked_total',
      'links',
      'ready',
    );

    await ring.nodes[3].start();
    await ring.nodes[0].kill();
    await ring.client.put('shape', 'round');
    // The client would otherwise hand the node its last request again.
    await ring.client.close();
    await ring.nodes[0].start();
    await rise('recovered_items_total{phase="catch_up"}', 'recovery_duration_seconds_count{phase="catch_up"}');
  });
});
