// Relays TCP on loopback, and holds each block back for a while in each direction.
//
//	delay MILLISECONDS LISTEN_PORT TARGET_PORT
package main

import (
	"log"
	"net"
	"os"
	"sync"
	"time"
)

type block struct {
	data []byte
	due  time.Time
}

const blockSize = 256 << 10

var buffers = sync.Pool{New: func() any { return new([blockSize]byte) }}

// As on a real link, no more than a window is on its way.
const window = 6 << 20

func pump(from, to net.Conn, delay time.Duration) {
	blocks, room := make(chan block, 4096), sync.NewCond(new(sync.Mutex))
	onTheWay := 0
	go func() {
		for next := range blocks {
			time.Sleep(time.Until(next.due))
			if _, err := to.Write(next.data); err != nil {
				from.Close()
			}
			room.L.Lock()
			onTheWay -= len(next.data)
			room.L.Unlock()
			room.Signal()
			buffers.Put((*[blockSize]byte)(next.data[:blockSize]))
		}
		to.(*net.TCPConn).CloseWrite()
	}()
	defer close(blocks)
	for {
		buffer := buffers.Get().(*[blockSize]byte)
		length, err := from.Read(buffer[:])
		if err != nil {
			return
		}
		room.L.Lock()
		for onTheWay > window {
			room.Wait()
		}
		onTheWay += length
		room.L.Unlock()
		blocks <- block{buffer[:length], time.Now().Add(delay)}
		// Waking for every few kilobytes would cost more of the shared cores than the rows do.
		if length > 4096 && length < blockSize/2 {
			time.Sleep(time.Millisecond)
		}
	}
}

func main() {
	delay, err := time.ParseDuration(os.Args[1] + "ms")
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:"+os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	for {
		client, err := listener.Accept()
		if err != nil {
			log.Fatal(err)
		}
		server, err := net.Dial("tcp", "127.0.0.1:"+os.Args[3])
		if err != nil {
			client.Close()
			continue
		}
		go pump(client, server, delay)
		go pump(server, client, delay)
	}
}
