// Runs http-cache-tests against a proxy, and prints or judges the results.
//   node score.mjs run URL > results.json
//   node score.mjs judge results.json
import fs from 'node:fs'
import suites from 'http-cache-tests/tests/index.mjs'

const MINIMUM = { required: 141, optimal: 74 }
const TOTAL = { required: 157, optimal: 86 }

// The index leaves out the Surrogate-Control tests.
const tests = new Map(suites.flatMap(suite => suite.tests).map(test => [test.id, test]))

async function run (base) {
  const { runTests, getResults } = await import('http-cache-tests/client/runner.mjs')
  const { default: fetch } = await import('node-fetch')
  const fetchOrFail = (url, init) => fetch(url, { ...init, timeout: 30_000 })
  // The suite's own runner starts 100 tests at once. Fewer keep its one-second lifetimes honest on a slow machine.
  await runTests(suites, fetchOrFail, false, base, 40)
  console.log(JSON.stringify(getResults(), null, 1))
}

function judge (file) {
  const results = JSON.parse(fs.readFileSync(file))
  const passes = id => results[id] === true && (tests.get(id).depends_on ?? []).every(passes)
  for (const kind of ['required', 'optimal']) {
    const ids = [...tests.values()].filter(test => !test.browser_only && (test.kind ?? 'required') === kind).map(test => test.id)
    const failed = ids.filter(id => !passes(id))
    const passed = ids.length - failed.length
    console.log(`${kind}: ${passed} of ${ids.length} pass; ${MINIMUM[kind]} must`)
    for (const id of failed) {
      console.log(`  ${id}: ${results[id] === true ? 'a test it depends on failed' : results[id]?.[1] ?? 'not run'}`)
    }
    if (ids.length !== TOTAL[kind]) throw new Error(`expected ${TOTAL[kind]} ${kind} tests: is this release 0.4.5?`)
    if (passed < MINIMUM[kind]) process.exitCode = 1
  }
}

const [command, argument] = process.argv.slice(2)
await { run, judge }[command](argument)
