import { chain, reject } from 'millrace'

/** Times are seconds since the epoch. */
interface Schedule {
  flight: string
  departure: number
  arrival: number
}

interface FlightSummary {
  flight: string
  duration: string
}

export default chain<Schedule>().map(({ flight, departure, arrival }): FlightSummary => {
  if (!(arrival >= departure)) reject('the flight does not arrive after it departs')
  return { flight, duration: `${Math.floor((arrival - departure) / 3600)} hrs` }
})
