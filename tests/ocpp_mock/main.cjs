// Runs any number of chargers. Each line on standard input is one request, and gets one line in answer.

const readline = require("node:readline");
const { Charger } = require("./charger.cjs");

const chargers = [];

async function main() {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { charger, method, ...given } = JSON.parse(line);
    try {
      const result = method === "add" ? chargers.push(new Charger(given)) - 1 : await chargers[charger][method](given);
      console.log(JSON.stringify({ result }));
    } catch (error) {
      console.log(JSON.stringify({ error: error.rpcErrorCode ?? error.stack }));
    }
  }
  process.exit();
}

main();
